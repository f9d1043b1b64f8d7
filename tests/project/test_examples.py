"""The examples run, and show what they say they do."""

import pytest

from examples import demo, least_squares, manifolds, photograph_recovery


def test_demo(capsys):
    worst = demo.main(crops=40, side=160, m=512)
    assert len(worst) == 4 and max(worst.values()) < 0.3
    assert "CPU kernel: numpy" not in capsys.readouterr().out


def test_manifolds():
    for results in manifolds.main().values():
        (first, _), *_, (last, geodesic) = results
        assert last < first / 3 and geodesic < 0.03


def test_photograph_recovery():
    error, estimate = photograph_recovery.main(64)
    assert error < 0.15 and estimate == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_least_squares(seed):
    (_, of_qr), (_, plain), (iterations, ours) = least_squares.main(seed=seed).values()
    assert iterations < 50 and ours < 10 * of_qr < 1e-5 < plain


@pytest.mark.heavy
def test_gradients():
    from examples import gradients

    assert max(gradients.main().values()) < 0.15


@pytest.mark.heavy
def test_similar_texts():
    """It downloads the model."""
    from examples import similar_texts

    texts = similar_texts.headlines()[:40]
    nearest = similar_texts.main("Mother Teresa is very ill", texts)
    assert all("Teresa" in text for text in nearest[:3])
    assert sum("Teresa" in text for text in texts) < len(texts) / 2
