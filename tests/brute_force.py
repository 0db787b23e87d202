"""The partial likelihood from its definition, one event time at a time, in extended precision."""

import numpy as np
from scipy.interpolate import BSpline


def spline(breaks, degree, times):
    knots = np.pad(breaks, degree, "edge")
    times = np.clip(times, breaks[0], breaks[-1])
    if degree == 0:  # An event at a knot belongs to the earlier period.
        return np.eye(len(breaks) - 1)[np.searchsorted(breaks[1:-1], times)]
    return BSpline.design_matrix(times, knots, degree).toarray()


def brute_force(frame, names, theta, breaks, degree, efron):
    """Coefficients go term by term. Optional columns: entry, w, o and id."""
    size = theta.size
    out = {"loglik": 0, "gradient": 0, "information": 0, "V": 0}
    residuals = np.zeros((len(frame), size), np.longdouble)
    frame = frame.reset_index(drop=True)
    for _, rows in frame.groupby("center"):
        X = rows[names].to_numpy(np.longdouble)
        X = X - X.mean(axis=0)
        time, event = rows.time.to_numpy(), rows.event.to_numpy() == 1
        entry, weight, offset = (
            rows[name].to_numpy() if name in rows else np.full(len(rows), default)
            for name, default in (("entry", -1.0), ("w", 1.0), ("o", 0.0))
        )
        for t in np.unique(time[event]):
            at_risk = (entry < t) & (t <= time)
            fails, w = (event & (time == t))[at_risk], weight[at_risk]
            D = (X[at_risk, :, None] * spline(breaks, degree, [t])[0]).reshape(-1, size)
            predictor = D @ theta.ravel() + offset[at_risk]
            predictor -= predictor.max()
            count, mean_weight, means = fails.sum(), w[fails].mean(), []
            for step in range(count):
                risk = w * np.exp(predictor) * (1 - fails * efron * step / count)
                share = risk / risk.sum()
                means.append(share @ D)
                centred = D - means[-1]
                out["loglik"] -= mean_weight * np.log(risk.sum())
                out["information"] += mean_weight * (centred.T * share) @ centred
                residuals[rows.index[at_risk]] -= mean_weight * share[:, None] * centred
            schoenfeld = D[fails] - np.mean(means, axis=0)
            out["loglik"] += w[fails] @ predictor[fails]
            out["gradient"] += w[fails] @ schoenfeld
            out["V"] += (schoenfeld.T * w[fails]) @ schoenfeld
            residuals[rows.index[at_risk][fails]] += w[fails, None] * schoenfeld
    if "id" in frame:
        sums = np.array([residuals[rows].sum(0) for rows in frame.groupby("id").indices.values()])
        out["meat"] = sums.T @ sums
    return {name: np.array(value, float) for name, value in out.items()}
