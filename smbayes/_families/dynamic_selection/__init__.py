"""An autoregression that is seen only where a probit selects it."""
