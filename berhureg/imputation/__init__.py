"""Impute missing values and cellwise outliers from a joint model of the predictors."""
