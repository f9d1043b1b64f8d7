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


def test_least_squares():
    ours, numpys, of_normal_equations = least_squares.main(128, 24).values()
    assert ours == pytest.approx(numpys, rel=1e-9) and ours < 25
    assert of_normal_equations > ours * (1 + 1e-8)


@pytest.mark.heavy
def test_quantised_model():
    """It downloads the model."""
    from examples import quantised_model

    try:
        exact, plain, rotated, spread = quantised_model.main(texts=2).values()
    except OSError as error:
        pytest.skip(f"needs {quantised_model.MODEL}: {error}")
    assert exact < spread < 2 * exact < rotated < plain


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
