"""What the rows of a frame are to each other: subjects, folds, intervals, and rounded times."""
