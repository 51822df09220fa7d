"""scikit-learn estimators that make a model or test with one."""
