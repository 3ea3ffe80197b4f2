"""The calls that make a model (`fit`, `calibrate`, `backtest`), and the `SigmaModel` itself."""
