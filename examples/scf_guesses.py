"""Initial guesses for the self-consistent field of a vibrating water molecule.

PySCF's occupied orbitals are orthonormal in an overlap matrix that changes from step to
step. The density depends only on their span, so the raw coefficients are extrapolated as
subspaces, and then orthonormalized in the new overlap matrix.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pyscf import gto, scf
from scipy.interpolate import barycentric_interpolate

from stiefel_canonical import CanonicalStiefel, interpolate

OCCUPIED_COUNT, HISTORY_LENGTH = 5, 6
times = 0.5 * np.arange(20)  # femtoseconds


def build_molecule(t):
    r1, r2 = 0.96 + 0.06 * np.sin(0.69 * t), 0.96 + 0.04 * np.cos(0.71 * t)
    angle = np.radians(104.5 + 6 * np.sin(0.3 * t))
    positions = [(0, 0, 0), (r1, 0, 0), (r2 * np.cos(angle), r2 * np.sin(angle), 0)]
    return gto.M(atom=list(zip("OHH", positions, strict=True)), basis="6-31g", verbose=0)


def predict_density(method, orbitals, overlap):
    """Return a density matrix for the step that follows the last of ``orbitals``."""
    step = len(orbitals)
    recent_orbitals = orbitals[-HISTORY_LENGTH:]
    recent_times = times[:step][-HISTORY_LENGTH:]
    densities = [2 * C @ C.T for C in recent_orbitals]
    if method == "previous density" or step == 1:
        return densities[-1]
    if method == "entrywise":  # Baseline: polynomial extrapolation of the densities.
        return barycentric_interpolate(recent_times, densities, times[step])
    shape = recent_orbitals[0].shape
    options = {"subspace": True, "extrapolate": True}
    span = interpolate(
        CanonicalStiefel(*shape), recent_times, recent_orbitals, method=method, **options
    )
    C = CanonicalStiefel(*shape, mass=overlap).nearest_point(span(times[step]))
    return 2 * C @ C.T


figure = Figure(figsize=(6.5, 3.8), layout="constrained")
axes = figure.subplots()
energies = {}
print(f"SCF cycles for each step, on average, once {HISTORY_LENGTH} steps are known")
for method in ("previous density", "spline", "polynomial", "entrywise"):
    orbitals, cycles, energies[method] = [], [], []
    for t in times:
        solver = scf.RHF(build_molecule(t))
        density = predict_density(method, orbitals, solver.get_ovlp()) if orbitals else None
        energies[method].append(solver.kernel(density))
        cycles.append(solver.cycles)
        orbitals.append(solver.mo_coeff[:, :OCCUPIED_COUNT])
    print(f"  {method:18}{np.mean(cycles[HISTORY_LENGTH:]):.1f}")
    axes.plot(times, cycles, "o-", ms=4, label=method)
print(f"Largest difference in energy  {np.ptp(list(energies.values()), axis=0).max():.0e}")

axes.set(xlabel="time (fs)", ylabel="SCF cycles", ylim=0, title="Hartree-Fock for water")
axes.legend()
Path("build").mkdir(exist_ok=True)
figure.savefig("build/scf_guesses.png", dpi=110)
print("Saved build/scf_guesses.png")
