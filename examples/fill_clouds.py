"""Fill the clouds of a generated sea, recover its currents, and save a picture."""

from torchsparse import ocean
from torchsparse.datasets.clouds import cloudy_sea
from torchsparse.plot.fields import completion

sea = cloudy_sea(size=32, images=6, cloud=0.7).to_xarray()
result = ocean.assimilate(sea.sst, sea=True)

error = (result.sst - sea.truth).where(sea.sst.isnull())
print(f"error under the clouds: {float((error**2).mean() ** 0.5):.3f} °C")
print(f"cross-validated error:  {result.cross_validated_error:.3f} °C")
print(f"coupling: {result.coupling:.3f} m/s per °C (the sea was made with 0.25)")

completion(sea.sst, result, others={"truth": sea.truth})[0, 0].figure.savefig("fill_clouds.png")
