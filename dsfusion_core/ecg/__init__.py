"""Heartbeat detectors, and their scoring."""

from dsfusion_core.ecg.beats import Beats
from dsfusion_core.ecg.fusion import fusion_beats
from dsfusion_core.ecg.pan import pan_tompkins
from dsfusion_core.ecg.paper import paper_beats
from dsfusion_core.ecg.scoring import score_beats

__all__ = ["Beats", "fusion_beats", "pan_tompkins", "paper_beats", "score_beats"]
