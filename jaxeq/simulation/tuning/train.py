"""The optax loop."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, checked_float, checked_int, checked_range
from jaxeq.link.channels.channel import Channel
from jaxeq.link.channels.fading import Fading
from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.lanes import CPU_LANES
from jaxeq.numerics.tracing import compiled, on_cpu, program_key, reproducible, usual_settings
from jaxeq.receiver.iteration import TurboLoop
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.s3_equalizers.equalizer import Equalizer
from jaxeq.receiver.s3_equalizers.lags import LagRule, ranked_lags
from jaxeq.receiver.s3_equalizers.part import as_part
from jaxeq.runtime.devices import DevicePool, cpu_if_small, local_devices, within_memory
from jaxeq.runtime.progress import Progress
from jaxeq.simulation.frames.job import check_batch, choose_lanes, work_of
from jaxeq.simulation.frames.source import FrameSource, RandomStream
from jaxeq.simulation.tuning.objective import objective
from jaxeq.simulation.tuning.parameters import (
    BOUNDS,
    Free,
    parameters_of,
    with_parameters,
    with_rule_changed,
)

# ρ first feels every set, and at the end almost only its own.
_TEMPERATURES = 0.2, 0.03
FEWEST_FRAMES = CPU_LANES // 2  # for each core: fewer would take no less time


class Tuning(NamedTuple):
    """What `tune_receiver` returns.

    Attributes:
        receiver: the tuned receiver. Its `rho`, if it has one, is a hard threshold.
        history: arrays with a row for each step: the "loss" and "ber" on that step's frames, and
            the value of each learned parameter, under its name.
    """

    receiver: Receiver
    history: dict[str, np.ndarray]


@usual_settings
def tune_receiver(
    receiver: Receiver,
    channel: ArrayLike | Channel | Fading | Sequence[ArrayLike | Channel | Fading],
    ebn0_db: ArrayLike,
    optimizer: optax.GradientTransformation | None = None,
    *,
    steps: int = 100,
    frames: int = 32,
    learn: Sequence[str] | None = None,
    complexity_weight: float = 0.0,
    csi_error: float = 0.0,
    seed: int = 0,
    progress: bool = False,
) -> Tuning:
    """Tune a receiver's parameters by gradient descent, on new random frames at each step.

    The loss is the cross-entropy of the information bits, with iteration t weighted by t².

    Args:
        receiver: the receiver to start from. It is not changed.
        channel: taps, which are used unscaled; a fading model; or a `Channel`. A list of those
            trains one receiver for all, on the mean of their losses.
        ebn0_db: the Eb/N0 to train at, in dB; or several, which the frames take in turn. With a
            list of channels, it may be a list that has a list for each.
        optimizer: an optax optimiser that needs only gradients, the loss, or a line search. By
            default it is Adam, with a clipped gradient and a learning rate that decays from 0.03.
        steps: the number of the optimiser's steps.
        frames: the number of frames in each step, on each channel.
        learn: some of "damping", "equalizer_scale", "decoder_scale", "rho" and "equalizer", which
            stands for the arrays of your own `Equalizer`. By default, all that the receiver has.
        complexity_weight: what the loss adds for each combination of symbols that PGA sums over, in
            bits. It keeps a learned `rho` from choosing a needlessly large set.
        csi_error: the energy of a random error in the receiver's taps, relative to the channel's.
        seed: selects the frames.
        progress: show a progress bar.

    Returns:
        The tuned receiver, and the history of the training.
    """
    steps = checked_int("steps", steps, 1, 10**6)
    frames = checked_int("frames", frames, 1, limits.TRAINING_FRAMES)
    complexity_weight = checked_float("complexity_weight", complexity_weight, 0, 1e6)
    links = _channels_and_levels(channel, ebn0_db)
    sources = [FrameSource(each, seed, RandomStream.TRAINING, csi_error) for each, _ in links]
    start = parameters_of(receiver, learn)
    if complexity_weight and "rho" not in start:
        raise InputError("complexity_weight acts on rho alone: learn rho, or leave the weight out")
    relaxed = (
        with_rule_changed(receiver.equalizer, temperature=1.0)
        if "rho" in start
        else receiver.equalizer
    )
    loops = [source.loop_of(_with(receiver, relaxed)) for source in sources]
    rules = [loop.equalizer.lag_rule() for loop in loops]
    bounds = BOUNDS | {"rho": (max(map(_lowest_rho, sources, rules)), BOUNDS["rho"][1])}
    with cpu_if_small(sum(work_of(loop, steps * frames, gradient=True) for loop in loops)):
        frame_bytes = max(loop.frame_bytes(traces=3, gradient=True) for loop in loops)
        shard_size, pool = frames_in_a_shard(frames, frame_bytes), DevicePool()
        check_batch(frame_bytes, shard_size)

    def project(free: Free) -> Free:
        return {name: x.clip(*bounds[name]) if name in bounds else x for name, x in free.items()}

    solver = optax.with_extra_args_support(optimizer or default_optimizer(steps))
    free = project({name: floating(value) for name, value in start.items()})
    with _supported():
        state, history = solver.init(free), []
    temperatures = np.geomspace(*_TEMPERATURES, steps)

    def evaluate(free: Free, step: int) -> tuple[tuple[Array, Array], Free]:
        """Loss, BER and gradient on a step's frames."""
        temperature = np.array(temperatures[step])

        def shard(which: int, numbers: np.ndarray) -> PyTree[np.ndarray]:
            levels, weight = links[which][1], np.array(complexity_weight)
            fixed = loops[which], sources[which], levels[numbers % len(levels)], numbers, weight
            with reproducible():
                return jax.device_get(_gradient(jax.device_get(free), temperature, *fixed))

        def in_shards(size: int) -> tuple[tuple[Array, Array], Free]:
            parts = [step * frames + each for each in share_out(frames, size)]
            shards = list(itertools.product(range(len(links)), parts))
            results = pool.run([functools.partial(shard, *each) for each in shards])
            sizes = [len(numbers) for _, numbers in shards]
            return jax.tree.map(lambda *x: floating(np.average(x, 0, sizes)), *results)

        return within_memory(in_shards, shard_size, program_key((loops, sources, free)))

    def loss_at(step: int) -> Callable[[Free], Array]:
        """The step's loss as a JAX function, for the optimisers that search along a line."""

        def both(free: Free) -> tuple[Array, Free]:
            def on_host(free: Free) -> tuple[Array, Free]:
                (loss, _), gradient = evaluate(project(free), step)
                return loss, gradient

            return jax.pure_callback(on_host, (jnp.zeros(()), free), free)

        loss = jax.custom_vjp(lambda free: both(free)[0])
        loss.defvjp(both, lambda gradient, scale: (jax.tree.map(lambda g: scale * g, gradient),))
        return loss

    with pool, Progress(steps, "steps", shown=progress) as bar:
        for step in range(steps):
            (loss, ber), gradient = evaluate(free, step)
            if not np.isfinite(loss):
                raise FloatingPointError(
                    f"the loss is {loss} at step {step}: check any code of your own"
                )
            history.append({"loss": loss, "ber": ber, **free})
            bar.update(step + 1, f"loss {loss:.4f}, BER {ber:.2e}")
            with _supported():
                updates, state = solver.update(
                    gradient, state, free, value=loss, grad=gradient, value_fn=loss_at(step)
                )
                free = project(optax.apply_updates(free, updates))  # type: ignore[arg-type]

    learned: dict[str, AnyArray | float] = {
        name: float(x) if name == "rho" else np.asarray(x, float) if name in BOUNDS else x
        for name, x in free.items()
    }
    equalizer, schedule = with_parameters(receiver.equalizer, loops[0].schedule, learned)
    tuned = eqx.tree_at(
        lambda r: [getattr(r, name) for name in schedule._fields], receiver, list(schedule)
    )
    stacked = {name: np.array([entry[name] for entry in history]) for name in history[0]}
    return Tuning(_with(tuned, with_rule_changed(equalizer, temperature=None)), stacked)


def _channels_and_levels(channel: Any, ebn0_db: Any) -> list[tuple[Any, np.ndarray]]:
    """Each channel to train on, with its levels. A list of numbers is one channel's taps."""

    def are_lists(given: Any) -> bool:
        is_list = isinstance(given, (list, tuple)) and len(given) > 0
        return is_list and all(isinstance(x, (Channel, Fading)) or np.ndim(x) for x in given)

    channels = list(channel) if are_lists(channel) else [channel]
    each = ebn0_db if are_lists(channel) and are_lists(ebn0_db) else [ebn0_db] * len(channels)
    if len(each) != len(channels):
        raise InputError(
            f"ebn0_db has {len(each)} lists: give one, or one for each of {len(channels)} channels"
        )
    levels = [checked_range("ebn0_db", x, -limits.EBN0_DB, limits.EBN0_DB).ravel() for x in each]
    if not all(map(len, levels)):
        raise InputError("ebn0_db is empty: give the Eb/N0 to train at")
    return [(one, np.asarray(x, float)) for one, x in zip(channels, levels)]


def share_out(frames: int, size: int) -> list[np.ndarray]:
    """Split a step's frames into shards of this size. The last may be smaller."""
    return np.split(np.arange(frames), range(size, frames, size))


def frames_in_a_shard(frames: int, frame_bytes: int) -> int:
    """The size of the parts of a step's frames, whose gradients the devices take side by side.

    An accelerator takes its whole share at once, if that fits its memory.
    """
    devices = len(local_devices())
    if on_cpu():
        leaves_cores_idle = frames <= CPU_LANES * (devices - 1)
        return min(frames, FEWEST_FRAMES if leaves_cores_idle else CPU_LANES)
    shards = devices * -(-frames // (devices * choose_lanes(frame_bytes)))
    return -(-frames // shards)


def _with(receiver: Receiver, equalizer: Equalizer) -> Receiver:
    return eqx.tree_at(lambda r: r.equalizer, receiver, equalizer)


@contextlib.contextmanager
def _supported() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"this optimiser cannot be used ({error!s:.120}). Those work that need only gradients "
            "(adam, sgd), the loss (polyak_sgd) or a line search (lbfgs); not those that wrap the "
            "parameters (lookahead) or need second derivatives (contrib.sophia)"
        ) from error


def default_optimizer(steps: int, learning_rate: float = 0.03) -> optax.GradientTransformation:
    """Adam with a decaying rate. It clips the gradient first, as a diverging frame's is huge."""
    rate = optax.cosine_decay_schedule(learning_rate, steps, alpha=0.05)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))


@compiled
def _gradient(
    free: Free,
    temperature: Float[AnyArray, ""],
    loop: TurboLoop,
    source: FrameSource,
    *frames: AnyArray,
) -> tuple[tuple[Array, Array], Free]:
    def loss(free: Free) -> tuple[Array, Array]:
        equalizer, schedule = with_parameters(loop.equalizer.unwrapped, loop.schedule, free)
        if "rho" in free:
            equalizer = with_rule_changed(equalizer, temperature=temperature)
        changed = dataclasses.replace(loop, equalizer=as_part(equalizer), schedule=schedule)
        return objective(changed, source, *frames)

    value, gradient = jax.value_and_grad(loss, has_aux=True)(free)
    return value, jax.tree.map(jnp.conj, gradient)  # JAX's is the conjugate of the way uphill


def _lowest_rho(source: FrameSource, rule: LagRule) -> float:
    """The lowest ρ to allow: below it, the threshold picks a larger set than training tried."""
    if rule.lags is None or rule.size is None or source.channel.values is None:
        return 0.0
    taps, streams = source.channel.white_taps(), source.channel.streams
    inside, every = (ranked_lags(taps, streams, size)[1] for size in (rule.size, None))
    return min(float(every[len(inside) :].max(initial=0)) + 1e-4, BOUNDS["rho"][1])
