"""Checks of an installation. They only ask: no camera is armed and no beam moves."""

import shutil
import ssl
import tempfile
from collections.abc import Callable, Iterator
from functools import partial

from sparse4d._detector import DetectorInfo, ScannerInfo
from sparse4d._errors import InputError, one_line
from sparse4d.client import Client
from sparse4d.drivers._interface import ScanError
from sparse4d.drivers._microscope import Microscope, MicroscopeOptions
from sparse4d.reconstruction._pipeline.selection import describe_gpus, select_device
from sparse4d.service._config import Config
from sparse4d.service._equipment import configured_instrument, configured_scanner
from sparse4d.service._keys import load_keys, read_token


def findings(config: Config, url: str | None) -> Iterator[tuple[bool, str]]:
    """Yield whether each thing is sound, with a line about it."""
    checks: dict[str, Callable[[], str]] = {
        "data folder": partial(_data_folder, config),
        "access": partial(_access, config),
        "device": lambda: select_device(config.device)[0],
    }
    for name in config.detectors:
        checks[f"detector {name}"] = partial(_detector, config, name)
    for name in config.scanners:
        checks[f"scanner {name}"] = partial(_scanner, config, name)
    if config.microscope:
        checks["microscope"] = partial(_microscope, config.microscope)
    if config.scheduler:
        checks["cluster"] = partial(_cluster, config.scheduler)
    if url:
        checks["service"] = partial(_service, config, url)
    for subject, check in checks.items():
        try:
            yield True, f"{subject}: {check()}"
        except Exception as error:  # a vendor's library may raise anything
            yield False, f"{subject}: {one_line(error)}"
    yield from describe_gpus()


def _data_folder(config: Config) -> str:
    folder = config.data_dir.resolve()
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    with tempfile.TemporaryFile(dir=existing):
        free = shutil.disk_usage(existing).free
    if free < config.limits.min_free_bytes:
        raise InputError(f"{folder} has only {free:,} bytes free; make room")
    return f"{folder} can be written, and has {free / 1e9:.1f} GB free"


def _access(config: Config) -> str:
    if config.tls:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(
            config.tls.certificate, config.tls.key
        )
    if load_keys(config) is None:
        return f"{config.host}, this machine only"
    return f"{config.host}, with a token and stream keys, {'with' if config.tls else 'without'} TLS"


def _detector(config: Config, name: str) -> str:
    detector = config.detectors[name]
    if not detector.driven:
        return "your own software pushes the frames"
    if detector.remote and not detector.options:
        return "its driver runs elsewhere; run the doctor there"
    info = config.configured(name, configured_instrument(config, name).describe())
    if info.sensor is None:
        raise InputError("its driver names no sensor")
    detector.references(info.sensor)
    knows_fluence = info.optics.probe_current_pa and info.optics.scan_step_nm and info.dwell_ms
    fluence = "" if knows_fluence else " Its fluence needs the current, scan step and dwell."
    return f"{info.sensor[0]}x{info.sensor[1]} pixels. {_about(info)}{fluence}"


def _about(info: DetectorInfo) -> str:
    text = f"{info.description.rstrip('. ')}." if info.description else ""
    if info.scanner:
        return f"{text} The scanner {info.scanner.name} moves the beam.".lstrip()
    return f"{text} Your own software moves the beam." if info.hand_over else text


def _scanner(config: Config, name: str) -> str:
    try:
        info = configured_scanner(config, name).describe()
    except ScanError as error:
        raise error.__cause__ or error from None  # the line already names the scanner
    if info == ScannerInfo(name=name):
        facts = ["Its driver loads, but says nothing of the generator"]
    else:
        facts = [info.description.rstrip(". "), f"The {info.clock} is the clock"]
        facts += [f"It settles for {info.settle_ms:g} ms"] * bool(info.settle_ms)
    if all(detector.scanner != name for detector in config.detectors.values()):
        facts.append(f'No detector uses it: write scanner = "{name}" in one\'s table')
    return ". ".join(filter(None, facts)) + "."


def _microscope(options: MicroscopeOptions) -> str:
    reading = Microscope(options).read()
    voltage = f"{reading.voltage_kv:g} kV" if reading.voltage_kv else "the high tension off"
    blanker = "blanked" if reading.blanked else "not blanked"
    return f"{reading.source} gives {voltage}, and its beam is {blanker}"


def _cluster(address: str) -> str:
    from sparse4d.reconstruction._cluster import cluster

    with cluster(address) as executor:
        if executor is None or executor.submit(abs, -1).result(30) != 1:
            raise InputError("no worker has answered")
    return "a worker has answered"


def _service(config: Config, url: str) -> str:
    with Client(url, read_token(config.keys_dir) if config.keys_dir else None) as client:
        device = client.request("GET", "/health", retry_s=0).json()["device"]
        lost = [f"{one.name} ({one.problem})" for one in client.detectors() if not one.connected]
    if lost:
        raise InputError(f"it has no connection to {', '.join(lost)}")
    return f"{client.url} is ready on {device}, with every detector connected"
