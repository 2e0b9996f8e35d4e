import os
import re

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

# Cases that repeat a check of the default set with other settings, or at full size. They run with the slow tests,
# which keeps the default set within ten minutes on two cores.
REPEATS = re.compile(
    "|".join(
        [
            r"test_reference_limits\[seir_stages",
            r"test_memory_agrees_with_equivalent_markov_stages\[triangles",
            r"test_particles_with_memory_have_the_law_of_their_markov_stages\[mesh-kernel",
            r"test_particles_agree_with_the_limit_and_its_error_bars\[(mesh, target|free, narrow)",
            r"test_the_final_size_of_ten_follows_its_exact_law\[(source-0.5|none-1|spike)-",
            r"test_one_free_case_infects_its_neighbours_as_the_formula_says\[3",
            r"test_walls_act_as_in_the_limit\[.*diffusion0",
            r"test_infection_age_drift_and_a_skewed_kernel_together\[mesh",
            r"test_independent_individuals_have_the_variance_of_one\[.*order 2",
            r"test_solids_have_their_mass\[.*0",
            r"test_every_example_loads_with_a_unit_population\[abidjan",
            r"test_reference_scenarios\[endemic",
            r"test_without_counts_the_filter_gives_the_limit_and_its_error_bars\[endemic",
            r"test_a_few_who_come_go_and_change_group_follow_the_sum_over_all_pairs\[source-0.5",
            r"test_settled_districts_keep_their_populations_while_an_outbreak_crosses\[2-stay",
            r"test_one_free_case_infects_its_neighbours_as_the_formula_says\[\(r < 0.3\)\*\(2 - 4\*r\)-0",
            r"test_order_two_survives_empty_regions\[0-target",
            r"test_reference_limits\[grid_infectivity",
        ]
    )
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if REPEATS.match(item.name):
            item.add_marker(pytest.mark.slow)
