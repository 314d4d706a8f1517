"""Whether the detector admits its errors, and tells the kinds of beat apart."""

import numpy as np
import pytest
import wfdb
from scipy.ndimage import rank_filter

from dsfusion_core.ecg import fusion_beats, score_beats, status
from dsfusion_core.ecg.network import surroundings
from dsfusion_core.ecg.running import running_quantile
from dsfusion_core.ecg.scoring import fair_window_s, pair_up
from dsfusion_core.ecg.working import without_spikes
from dsfusion_core.simulation import coloured_noise, simulated_ecg

RATE = 250


def heart(seconds, **options):
    leads, peaks = simulated_ecg(seconds, RATE, np.random.default_rng(3), **options)
    return leads[0], peaks


def test_a_clean_lead_is_ok():
    verdict = fusion_beats(heart(120)[0], RATE).assess()
    assert (verdict.status, verdict.reason, verdict.covered_share) == ("ok", None, 1)
    assert verdict.estimated_error < 0.01


def test_gaps_have_their_times_and_reasons_across_blocks():
    lead, _ = heart(700)
    lead[100 * RATE : 130 * RATE] = np.nan
    lead[300 * RATE : 420 * RATE] = np.random.default_rng(0).normal(0, 0.3, 120 * RATE)
    found = fusion_beats(lead, RATE)
    long_gaps = [gap for gap in found.gaps if gap.stop_s - gap.start_s > 2]
    assert [gap.reason for gap in long_gaps] == ["flat or missing signal", "no clear heartbeat"]
    np.testing.assert_allclose(
        [(gap.start_s, gap.stop_s) for gap in long_gaps], [(100, 130), (300, 420)], atol=2
    )
    verdict = found.assess()
    assert verdict.status == "doubtful"
    assert "no clear heartbeat" in verdict.reason
    assert verdict.covered_share == pytest.approx(1 - 150 / 700, abs=0.01)
    assert found.assess(450, 700).status == "ok"


@pytest.mark.parametrize(
    ("lead", "reason"), [(np.zeros(5000), "flat"), (np.random.default_rng(0).normal(size=5000), "no clear")]
)
def test_no_beats_has_a_reason(lead, reason):
    verdict = fusion_beats(lead, RATE).assess()
    assert (verdict.status, verdict.covered_share) == ("no beats", 0)
    assert verdict.reason.startswith(reason)


def test_the_estimated_error_follows_the_true_one_as_noise_grows():
    lead, peaks = heart(300, ectopic_share=0.05)
    noise = coloured_noise("pink", len(lead), np.random.default_rng(0))
    errors = []
    for deviation in (0.1, 0.3, 0.4, 0.5, 0.6, 0.8):
        found = fusion_beats(lead + deviation * noise / noise.std(), RATE)
        error, verdict = score_beats(found.samples, peaks, RATE).error, found.assess()
        errors.append(error)
        assert error < 0.1 or verdict.status != "ok"
        if len(found):
            assert error / 3 - 0.01 < verdict.estimated_error < 3 * error + 0.02
    assert min(errors) < 0.01 < 0.1 < max(errors)


def test_a_flat_span_wins_over_an_unclear_one():
    gaps = status.gaps_of(np.array([[2.0, 3.0], [8.0, 9.0]]), np.array([[1.0, 5.0]]))
    flat, unclear = status.FLAT, status.UNCLEAR
    expected = [(1, 2, unclear), (2, 3, flat), (3, 5, unclear), (8, 9, flat)]
    assert [(gap.start_s, gap.stop_s, gap.reason) for gap in gaps] == expected


def test_ventricular_beats_have_their_own_group_in_every_block():
    lead, peaks = heart(700, ectopic_share=0.1)
    found = fusion_beats(lead, RATE)
    is_ventricular = lead[peaks] < 0  # the simulator turns them over
    assert len(found) == len(peaks)
    np.testing.assert_array_equal(found.shape_group != 0, is_ventricular)
    assert set(peaks[found.shape_group == 1] // (350 * RATE)) == {0, 1}
    np.testing.assert_array_equal(found.kind != "usual", is_ventricular)
    touches_one = is_ventricular | np.roll(is_ventricular, 1)
    np.testing.assert_array_equal(np.isnan(found.normal_intervals_s)[1:], touches_one[1:])


def test_a_late_ectopic_beat_is_not_normal():
    lead, peaks = heart(120)
    late = peaks[50]
    around = np.arange(late - 40, late + 41)
    lead[around] = lead[late - 40] - 1.3 * np.exp(-0.5 * ((around - late) / (0.03 * RATE)) ** 2)
    kinds = fusion_beats(lead, RATE).kind
    assert kinds[50] == "other"
    assert (np.delete(kinds, 50) == "usual").all()


def test_fibrillation_keeps_its_variability():
    lead, peaks = heart(300, irregularity=0.2)
    normal_s = fusion_beats(lead, RATE).normal_intervals_s
    assert np.nanstd(normal_s) == pytest.approx(np.diff(peaks).std() / RATE, rel=0.05)


def test_premature_ventricular_beats_of_held_out_records(data):
    symbols, is_normal = [], []
    for name in ("201", "205", "208", "215", "223"):
        path = str(data / "mitdb" / name)
        labels, found = wfdb.rdann(path, "atr"), fusion_beats(wfdb.rdrecord(path).p_signal, 360)
        chosen = np.isin(labels.symbol, ["N", "V"])
        partners = pair_up(labels.sample[chosen].astype(float), found.samples.astype(float), 54)
        symbols.append(np.array(labels.symbol)[chosen])
        is_normal.append((partners >= 0) & found.is_normal[partners])
    symbol, normal = np.concatenate(symbols), np.concatenate(is_normal)
    assert normal[symbol == "V"].mean() <= 0.1
    assert normal[symbol == "N"].mean() >= 0.99


def test_spikes_and_glitches_go_and_the_heart_stays():
    clean, _ = simulated_ecg(10, 500, np.random.default_rng(0))
    spoiled = clean.copy()
    spoiled[0, 1000] += 20
    spoiled[1, 2200:2210] -= 20
    np.testing.assert_array_equal(without_spikes(clean, 500), clean)
    np.testing.assert_allclose(without_spikes(spoiled, 500), clean, atol=0.15)


@pytest.mark.parametrize(("length", "width"), [(50, 9), (50, 10), (35, 35), (4, 9), (1, 3)])
def test_running_quantiles_equal_scipys(length, width):
    rows = np.random.default_rng(0).random((2, length)).round(1)
    width_used = min(width, length)
    expected = [rank_filter(row, int(0.3 * width_used), width_used, mode="reflect") for row in rows]
    np.testing.assert_array_equal(running_quantile(rows, width, 0.3), expected)


def test_a_candidate_sees_its_neighbours_and_their_means():
    hidden = np.arange(1, 31, dtype=np.float32)[:, None]
    np.testing.assert_allclose(
        surroundings(hidden)[[0, 10]], [[0, 0, 1, 2, 3, 3.5, 11], [9, 10, 11, 12, 13, 11, 15.5]]
    )


def test_a_fast_heart_is_scored_in_a_narrower_window():
    assert fair_window_s(np.arange(0, 8000, 800), 1000) == 0.15
    assert fair_window_s(np.arange(0, 8000, 120), 1000) == 0.03
    assert score_beats([160], [100], 1000, window_s=0.03).missed == 1
