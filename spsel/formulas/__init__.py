"""The formula language: formulaic's, with lags in time, fixed effects and R's spellings."""
