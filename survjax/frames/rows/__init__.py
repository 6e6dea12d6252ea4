"""What the rows of a frame are to each other: subjects, folds, intervals, paths, and the times at which they step."""
