"""``xar_uq.backtest``: a loop over `calibrate`, and one report on all of its folds."""
