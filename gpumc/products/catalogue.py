"""The built-in products that a book can name."""

from gpumc.products.asian import Asian
from gpumc.products.autocallable import Autocallable
from gpumc.products.barriers import Barrier, Touch
from gpumc.products.baskets import Basket, Rainbow
from gpumc.products.cliquet import Cliquet
from gpumc.products.lookback import Lookback
from gpumc.products.vanillas import American, Bermudan, Digital, European, ForwardStart

PRODUCTS = (
    European,
    American,
    Bermudan,
    Digital,
    Barrier,
    Touch,
    Asian,
    Lookback,
    Basket,
    Rainbow,
    ForwardStart,
    Cliquet,
    Autocallable,
)
