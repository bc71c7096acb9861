"""The peers that sample only truncated Gaussians: hopsy's and tmg-hmc."""

import time

import hopsy
import numpy as np
import tmg_hmc

from experiments.benchmark.draws import Chunk
from experiments.benchmark.problem import CHAINS, Problem


def _with_gaussian_logdensity(draws, covariance):
    return Chunk(draws, -np.sum(draws @ np.linalg.inv(covariance) * draws, axis=-1) / 2)


def tuned_billiard(chains: list, generators: list, steps: np.ndarray, count: int) -> None:
    """Give hopsy's billiard walk the step with the largest squared jumps a second."""

    def progress(step: float) -> float:
        for chain in chains:
            # The limit on reflections can be set only when a proposal is made.
            chain.proposal = hopsy.BilliardWalkProposal(
                chain.problem, chain.state, max_reflections=10**6
            )
            chain.proposal.stepsize = step
        started = time.perf_counter()
        draws = hopsy.sample(chains, generators, n_samples=count)[1]
        return np.sum(np.diff(draws, axis=1) ** 2) / (time.perf_counter() - started)

    progress(max(steps, key=progress))


def _with_hopsy(proposal: str):
    def contender(problem: Problem):
        covariance, matrix, bound = problem.gaussian
        size = len(covariance)
        posed = hopsy.Problem(matrix, bound, hopsy.Gaussian(np.zeros(size), covariance))
        # Hit-and-run moves one coordinate, and the others move all.
        thinning = size if "HitAndRun" in proposal else 1

        def prepare(seed):
            chains = [
                hopsy.MarkovChain(posed, getattr(hopsy, proposal), problem.start)
                for _ in range(CHAINS)
            ]
            generators = [hopsy.RandomNumberGenerator(seed, stream) for stream in range(CHAINS)]
            if proposal == "BilliardWalkProposal":
                tuned_billiard(chains, generators, 2.0 ** np.arange(-2, 6), 100)

            def draw(count):
                draws = hopsy.sample(chains, generators, n_samples=count, thinning=thinning)[1]
                return _with_gaussian_logdensity(draws, covariance)

            return draw(200), draw

        return prepare

    return contender


gibbs = _with_hopsy("TruncatedGaussianProposal")
hit_and_run = _with_hopsy("GaussianCoordinateHitAndRunProposal")
billiard = _with_hopsy("BilliardWalkProposal")


def exact_hmc(problem: Problem):
    covariance, matrix, bound = problem.gaussian

    def prepare(seed):
        np.random.seed(seed)  # which is where tmg-hmc takes its numbers from
        sampler = tmg_hmc.TMGSampler(np.zeros((len(covariance), 1)), covariance)
        for row, limit in zip(matrix, bound, strict=True):
            sampler.add_constraint(f=-row[:, None], c=limit)
        sampler.sample(problem.start[:, None], n_samples=1, burn_in=10)

        def draw(count):  # one chain, since a draw can take a good part of a second
            draws = sampler.sample(n_samples=count // 4, burn_in=0, cont=True)
            return _with_gaussian_logdensity(draws[None], covariance)

        return None, draw

    return prepare
