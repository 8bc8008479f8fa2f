"""From forms to numbers: cost, gradient and Hessian action by marching in time."""
