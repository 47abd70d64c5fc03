"""PtyRAD's side of `benchmarks.multislice`. It needs no sparse4d, and has its own environment.

python benchmarks/ptyrad_peer.py GIVEN.npz FOUND.npz
"""

import logging
import os
import sys
import warnings

import numpy as np


def parameters(given):
    count, side = len(given["frames"]), given["frames"].shape[-1]
    fixed, start = {"start_iter": None, "lr": 0}, {"start_iter": 1}
    return {
        "init_params": {
            "probe_kv": given["voltage_kv"],
            "probe_conv_angle": given["semiangle_mrad"],
            "probe_pmode_max": len(given["probe"]),
            "meas_Npix": side,
            "meas_calibration": {"mode": "dx", "value": given["pixel_a"]},
            "pos_N_scan_slow": 1,
            "pos_N_scan_fast": count,
            "pos_scan_step_size": 1,  # not used with positions of one's own
            "pos_scan_rand_std": None,
            "obj_Nlayer": given["slices"],
            "obj_slice_thickness": given["thickness_a"] / given["slices"],
            **{f"{name}_source": "custom" for name in ("meas", "probe", "pos")},
            "meas_params": given["frames"].astype(np.float32),
            "probe_params": given["probe"],
            "pos_params": given["corners"],
        },
        "model_params": {
            "scheduler_params": {
                "name": "CosineAnnealingLR",
                "configs": {"T_max": given["passes"]},
            },
            "detector_blur_std": given["blur_px"],
            "update_params": {
                "obja": fixed,
                "objp": start | {"lr": given["rate"]},
                "probe": start | {"lr": 1e-4} if given["probe_is_free"] else fixed,
                "probe_pos_shifts": fixed,
            },
        },
        "loss_params": {
            "loss_single": {"dp_pow": given["power"]},
            "loss_sparse": {"state": True, "weight": given["sparsity"]},
        },
        "constraint_params": {
            "objp_postiv": start,
            "obj_zblur": start,
            "obj_rblur": {"start_iter": None},
            "pos_recenter": {"start_iter": None},
        },
        "recon_params": {
            "NITER": given["passes"],
            "BATCH_SIZE": {"size": given["batch"]},
            "SAVE_ITERS": None,
            "convergence_monitor": None,
        },
    }


def main():
    os.environ["MPLBACKEND"] = "Agg"
    import torch
    from ptyrad.params.ptyrad_params import PtyRADParams
    from ptyrad.solver import PtyRADSolver

    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    given = {name: a if a.ndim else a.item() for name, a in np.load(sys.argv[1]).items()}
    torch.set_num_threads(given["cores"])
    solver = PtyRADSolver(PtyRADParams(**parameters(given)).model_dump(), "cpu", seed=0)
    solver.run()
    model = solver.reconstruct_results
    np.savez(
        sys.argv[2],
        phase=model.opt_objp.detach().numpy()[0].sum(axis=0),
        seconds=sum(model.iter_times),  # its passes alone, without its start and its plots
    )


if __name__ == "__main__":
    main()
