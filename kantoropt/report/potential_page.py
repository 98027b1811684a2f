"""What the page shows of control of the whole potential."""

from functools import partial

from kantoropt.report import plots, wording
from kantoropt.report.film import film, has_potential
from kantoropt.report.page import Page, Picture
from kantoropt.report.scene import Scene
from kantoropt.report.shown import Shown


def potential_page(solution: Shown) -> Page:
    scene = Scene(solution)
    return Page(
        task=wording.task_sentence(solution),
        facts=wording.task_facts(solution._problem),
        pictures=_pictures(scene),
        film=film(scene),
        protocol=_protocol_words(scene),
        caveat="" if scene.has_stand_in else solution.protocol.caveat or "",
    )


def _pictures(scene: Scene) -> list[Picture]:
    first, second = (scene.space.axes[axis] for axis in (scene.pair * 2)[:2])
    distributions = "The initial and final distributions."
    mapping = "The map: each arrow leads from where mass starts to where it ends."
    if scene.dim == 1:
        mapping = "The map: where the mass that starts at each place ends."
    elif scene.dim == 2:
        *most, last = (wording.percent(level) for level in reversed(plots.MASS_LEVELS))
        distributions += f" The contours hold {', '.join(most)} and {last} of the mass."
        distributions += " The dots are left out of that count." * bool(len(scene.edge_points))
    else:
        count = f"the {plots.MOST_RIDGES} costliest axes" if scene.dim > plots.MOST_RIDGES else "each axis"
        distributions = f"The initial and final distributions along {count}, from sampled particles."
        mapping += f" It is projected onto {first} and {second}, the two axes that cost the most."
    if scene.has_stand_in:
        distributions += " Only the mean and covariance of the samples count, so Gaussians stand in for them."
    if scene.space.periodic.any():
        mapping += " What leaves at one end of a periodic axis comes in at the other."
    if scene.solution._summary["scope"] == "grid":
        mapping += " It is the barycentric projection of the grid's coupling."
    height = 3.5 if scene.dim == 1 else 4.3
    return [
        Picture(partial(plots.draw_distributions, scene), distributions, height),
        Picture(partial(plots.draw_map, scene), mapping, height),
    ]


def _protocol_words(scene: Scene) -> str:
    if scene.has_stand_in:
        return "The marginal over two axes. Samples on more than three give no density, and so no potential."
    if has_potential(scene):
        words = "Apply this potential, and the density follows. It jumps at the start and at the end."
        words += " Dashed: the potential outside the protocol." * (scene.dim == 1)
    else:
        words = "This force has a non-conservative part, so it comes from no potential."
    if scene.dim > 2:
        words += (
            " The density is the marginal over the two axes shown. Beside it is a cut along the plane that "
            "moves with the most probable starting point."
        )
    if scene.is_torn and has_potential(scene):
        words += " Where there is no mass, the potential is drawn as a barrier."
    if len(scene.edge_points):
        words += " The dots in the last frame are mass on an edge or a point."
    return words
