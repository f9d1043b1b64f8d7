"""Runs `fastjl embed` with sors(8, n, seed=3), in the current folder."""

import os

import numpy as np

from fastjl import cli


def run(*options, given="in"):
    operator = "--dim", "8", "--seed", "3", "--method", "sors"
    return cli.main(["embed", given, "out.npy", *operator, *options])


def embedded(*options, given="in"):
    assert run(*options, given=given) == 0
    result = np.load("out.npy")
    os.remove("out.npy")
    return result


def refusal(capsys, *options, given="in"):
    capsys.readouterr()
    assert run(*options, given=given) == 1 and not os.path.exists("out.npy")
    (line,) = capsys.readouterr().err.splitlines()
    return line
