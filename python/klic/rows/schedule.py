USE_LEAN = 'Or use `estimator="lean"`, which'
