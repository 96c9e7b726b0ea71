"""An iterated extended Kalman filter that takes the voltages for a random walk. See kalman.scenario.yaml."""

import numpy as np

import gridrig


class KalmanFilter:
    """In information form, so that it needs no matrix of measurements by measurements. Its own are dense, which does
    for some hundred buses."""

    def __init__(self, walk_pu=1e-4):
        """`walk_pu` is how far an angle or a magnitude moves in a second."""
        self.walk_pu, self.network = walk_pu, None

    def __call__(self, snapshot):
        model = snapshot.model
        if snapshot.network is self.network and np.array_equal(model.free, self.free):
            voltage, walked = self.voltage, self.walk_pu**2 * (snapshot.time_s - self.time_s)
            prior = np.linalg.inv(self.covariance + walked * np.eye(len(model.free)))
        else:  # after a switching, the past says nothing
            voltage, prior = model.flat_start, np.zeros((len(model.free), len(model.free)))

        moved = np.zeros(len(model.free))
        for _ in range(20):
            jacobian = model.jacobian(voltage)[:, model.free] / model.std_dev[:, None]
            residual = (model.z - model.h(voltage)) / model.std_dev
            information = prior + (jacobian.T @ jacobian).toarray()
            step = np.linalg.solve(information, jacobian.T @ residual - prior @ moved)
            voltage, moved = model.moved(voltage, step), moved + step
            if abs(step).max() < 1e-8:
                break
        else:
            raise gridrig.NotConverged("the update does not settle")
        self.network, self.free, self.time_s = snapshot.network, model.free, snapshot.time_s
        self.voltage, self.covariance = voltage, np.linalg.inv(information)
        return voltage
