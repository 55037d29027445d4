"""Two regressions with jointly normal errors: instrumental variables, or seemingly unrelated regressions.

    y = X coef + error,   s = Z first_stage + error′,   (error, error′) ~ N(0, cov)

X may hold s. The system is triangular, so its likelihood is that of the errors; given cov it is one normal
regression, and both sets of coefficients can be integrated out.
"""

from distsens.distributions.parameters import Values
from distsens.models.conjugate import conditional, contrast_at, draw_covariance, prior_rows, solved
from distsens.models.model import Model
from distsens.models.protocols import log_prior
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.linalg import solve_lower
from distsens.numerics.noise import Draw

EQUATIONS = ("coef", "first_stage")


@pytree
class TwoEquations(Model):
    rows: int = static()
    columns: dict[str, Array]  # a few rows with the data's cross-products: whitened columns, then the residual

    @property
    def linear(self) -> tuple[str, ...]:
        return EQUATIONS

    @property
    def state(self) -> tuple[str, ...]:
        return ("first_stage", "cov")

    @property
    def work(self) -> int:
        return 4 * sum(columns.size for columns in self.columns.values())

    def joint(self, values: Values, effects: Array) -> Array:
        root = jnp.linalg.cholesky(values["cov"])
        errors = solve_lower(root, jnp.stack([self._errors(values, name) for name in EQUATIONS]))
        log_likelihood = self.constant - self.rows * jnp.log(jnp.diag(root)).sum() - jnp.sum(errors**2) / 2
        return log_likelihood + log_prior(self, values)

    def collapsed(self, values: Values, normals: Array) -> tuple[Array, Values]:
        if not self.integrated:
            return self.joint(values, normals), values
        first, second = (self.columns[name] for name in EQUATIONS)
        whiten = solve_lower(jnp.linalg.cholesky(values["cov"]), jnp.eye(2))
        rows = [_side_by_side(a * first, b * second) for a, b in whiten]
        of_coef, of_stage = (
            prior_rows(self.priors[name], self.guesses[0][name], self.bases[name]) for name in EQUATIONS
        )
        rows += [_side_by_side(of_coef, jnp.zeros((len(of_coef), of_stage.shape[1])))]
        rows += [_side_by_side(jnp.zeros((len(of_stage), of_coef.shape[1])), of_stage)]
        stacked, origin = jnp.vstack(rows), jnp.concatenate([self.guesses[0][name] for name in EQUATIONS])
        both = solved(
            stacked.T @ stacked, origin, jax.scipy.linalg.block_diag(*(self.bases[name] for name in EQUATIONS)), normals
        )
        at_mean, drawn = (
            values | dict(zip(EQUATIONS, jnp.split(vector, [len(of_coef)]), strict=True)) for vector in both[:2]
        )
        return self.joint(at_mean, normals) + both.log_volume, drawn

    @property
    def can_sweep(self) -> bool:
        return True

    def sweep(self, values: Values, draw: Draw) -> Values:
        """The three blocks of Jacobi, Joshi and Zhu. With a weak instrument it crawls, and its burn-in shows that."""
        cov, errors = values["cov"], {"first_stage": self._errors(values, "first_stage")}
        for this, name in enumerate(EQUATIONS):
            other = 1 - this
            slope = cov[0, 1] / cov[other, other]
            columns, response = self.columns[name], self.columns[name][:, -1] - slope * errors[EQUATIONS[other]]
            squares = jnp.column_stack([columns.T @ columns[:, :-1], columns.T @ response])
            origin, variance = self.guesses[0][name], cov[this, this] - slope * cov[0, 1]
            normals = draw.normal(size=len(origin))
            values[name] = conditional(squares / variance, self.priors[name], origin, self.bases[name], normals).draw
            errors[name] = self._errors(values, name)
        both, prior = jnp.stack([errors[name] for name in EQUATIONS]), self.priors["cov"]
        return values | {"cov": draw_covariance(prior, cov, self.rows, both @ both.T, draw)}

    def _errors(self, values: Values, name: str) -> Array:
        return self.columns[name] @ contrast_at(values[name], self.guesses[0][name], self.bases[name])


def _side_by_side(first: Array, second: Array) -> Array:
    """Rows for both sets of coefficients, with one residual."""
    return jnp.hstack([first[:, :-1], second[:, :-1], first[:, -1:] + second[:, -1:]])
