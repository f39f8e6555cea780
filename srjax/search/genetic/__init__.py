"""What the paper's two kinds of genetic programming, SNGP and MGGP, share."""
