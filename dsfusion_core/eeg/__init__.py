"""Cleaning, the filter bank and intensity, and derived labels of engagement."""

from dsfusion_core.eeg.bank import NAPOLI_BANK, FilterBank, design_bank
from dsfusion_core.eeg.cleaning import clean
from dsfusion_core.eeg.engagement import engagement_profile
from dsfusion_core.eeg.intensities import intensity

__all__ = ["NAPOLI_BANK", "FilterBank", "clean", "design_bank", "engagement_profile", "intensity"]
