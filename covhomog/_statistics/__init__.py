"""The formulas that several methods share: arrays in, arrays out, with leading batch axes."""
