import jax
import numpy as np
import pytest

from jaxes.numerics.partition import AlongAxis
from jaxes.topologies import borders, graphs

SCATTERED = graphs.read(
    [np.random.default_rng(site).choice(np.delete(np.arange(23), site), 2) for site in range(23)]
)


@pytest.mark.parametrize("parts", [2, 3, 8])
@pytest.mark.parametrize("graph", [graphs.build("torus", 30), graphs.build("ring", 5), SCATTERED], ids=repr)
@pytest.mark.slow
def test_each_part_reads_the_rows_of_all_its_neighbours(graph, parts):
    partition, table = AlongAxis(parts=parts, name="parts"), 10.0 * np.arange(graph.size)
    near = np.array([np.resize(graph.neighbors(site), 4) for site in range(graph.size)])

    def read(_):
        own, sites = partition.own((table, near), graph.size)
        own = jax.numpy.where(partition.rows(graph.size, 1)[1], own, np.nan)  # Repeated sites are stale.
        return partition.whole(borders.of(graph, partition).rows(own, sites), graph.size)

    np.testing.assert_array_equal(jax.vmap(read, axis_name="parts")(np.arange(parts))[0], table[near])


def test_a_strip_of_a_torus_sends_its_two_outer_rows():
    assert borders.of(graphs.build("torus", 80 * 80), AlongAxis(parts=8, name="parts")).sent.shape == (8, 160)
