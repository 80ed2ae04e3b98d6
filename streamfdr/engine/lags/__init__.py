"""What `LagProcessor` keeps besides its accounts: refused tests, and tests inside long lags."""
