"""Calibration: fitting the numbers of equations whose form is given, and saying how sure they are."""
