"""One file for each estimator, and the checks and mixins that they share."""
