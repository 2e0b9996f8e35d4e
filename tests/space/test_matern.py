"""The covariance of a Matérn field, computed exactly from the linear map that draws it."""

import numpy as np
import pytest
import shapely
from scipy import special

import femsir as fs
from femsir.space.fem.matern import MaternField
from tests.support import HOLED, unstructured


def covariance(domain, correlation_range):
    responses = MaternField(domain, correlation_range).from_white_noise(np.eye(len(domain.nodes)))
    return responses.T @ responses


@pytest.mark.parametrize("correlation_range", [0.01, 0.3, 5, 1e9])
def test_the_variance_is_one_at_every_node_of_a_region_with_coasts(correlation_range):
    variances = np.diag(covariance(unstructured(0.08, 1, HOLED), correlation_range))
    assert variances == pytest.approx(1, abs=2e-3)


def test_the_correlation_in_the_plane_is_materns_with_smoothness_one():
    domain = unstructured(0.12, 1, shapely.Point(0, 0).buffer(2.4))
    centre = np.linalg.norm(domain.nodes, axis=1).argmin()
    distances = np.linalg.norm(domain.nodes - domain.nodes[centre], axis=1)
    near = (distances > 0) & (distances < 1.5)
    scaled = np.sqrt(8) * distances[near] / 1.3
    correlations = covariance(domain, 1.3)[centre, near]
    assert correlations == pytest.approx(scaled * special.k1(scaled), abs=0.04)
    assert np.abs(correlations - np.exp(-scaled / np.sqrt(2))).max() > 0.1  # the exponential one of that range


def test_the_correlation_on_a_line_falls_to_its_stated_value_at_the_range():
    domain = fs.torus([(0, 10)], 200, order=1)
    assert covariance(domain, 1.5)[0, np.abs(domain.nodes[:, 0] - 1.5).argmin()] == pytest.approx(0.14, abs=0.002)
