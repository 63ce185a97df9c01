"""Fill the clouds of a generated sea, with an error at every pixel, and recover its currents from
the motion between the images. The picture shows what was observed, the completed field with its
currents, the truth and the standard error."""

from torchsparse import ocean
from torchsparse.datasets import cloudy_sea
from torchsparse.plot import completion

sea = cloudy_sea(size=24, images=6, cloud=0.6).to_xarray()
result = ocean.assimilate(sea.sst, sea=True)

error = float(((result.sst - sea.truth).where(sea.sst.isnull()) ** 2).mean() ** 0.5)
print(f"error under the clouds: {error:.3f} °C, expected {result.expected_error:.3f} °C")
print(f"coupling: {result.coupling:.3f} m/s per °C (the sea was made with 0.25)")
assert 0.5 < result.expected_error / error < 2
assert abs(result.coupling - 0.25) < 0.05

completion(sea.sst, result, others={"truth": sea.truth})[0, 0].figure.savefig("fill_clouds.png")
