"""The formulas: arrays in, arrays out, with leading batch axes."""
