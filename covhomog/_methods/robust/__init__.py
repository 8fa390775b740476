"""Aslam and Rocke's robust likelihood-ratio test."""
