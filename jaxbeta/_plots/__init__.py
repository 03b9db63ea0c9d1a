"""The drawing behind `jaxbeta.plots`."""
