"""Tests between conditions, and measures of calibration."""
