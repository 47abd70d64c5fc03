from sparse4d.client import Client

plan = {"scan": {"shape": (48, 64), "ratio": 0.125, "seed": 1}, "readout": {"factor": 4}}
with Client().acquire(plan) as acquisition:  # Ctrl-C or an error in here stops the beam
    for status in acquisition.follow():  # or just acquisition.wait()
        print(status.id, status.state, status.frames.stored)
phase = acquisition.image("phase")

print(f"{phase.data.shape} in {phase.unit}, {phase.pixel_size_nm} nm a pixel, {phase.source}")
