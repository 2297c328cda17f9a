"""The IPOPT settings that every route to IPOPT starts from. The user's own options replace them."""

from types import MappingProxyType

IPOPT_OPTIONS = MappingProxyType(
    {
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",  # a stray ipopt.opt must not change an estimate
        "tol": 1e-9,
        "max_iter": 500,
        "nlp_scaling_method": "none",  # the programs come scaled
        "warm_start_init_point": "yes",
        "warm_start_bound_push": 1e-4,
        "warm_start_mult_bound_push": 1e-3,
        "mu_strategy": "adaptive",
        "mu_init": 1e-5,
        "bound_relax_factor": 0.0,
        "fast_step_computation": "yes",  # no refinement of steps; the end point is verified
        "mumps_pivot_order": 6,  # QAMD, which sets the dense moment rows aside
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
        "mumps_mem_percent": 100,
    }
)
