"""The final fit: from the features that a search found to an equation for the user.

All fitting is done by the one compiled `program`, in float64 and with the true functions. The host decides
what to fit next from the small arrays that come back.
"""
