"""The built-in products that a book can name."""

from gpumc.products.asian import Asian
from gpumc.products.autocallable import Autocallable, CallableNote
from gpumc.products.barriers import Barrier, Touch
from gpumc.products.baskets import Basket, Rainbow
from gpumc.products.cliquet import Cliquet
from gpumc.products.lookback import Lookback
from gpumc.products.strips import Accumulator, TargetRedemptionForward, VarianceSwap
from gpumc.products.vanillas import American, Bermudan, Digital, European, ForwardStart, Swing

# A user's own class may have the name of one of these, which came after the first release.
LATER_PRODUCTS = CallableNote, Swing, TargetRedemptionForward, Accumulator, VarianceSwap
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
    *LATER_PRODUCTS,
)
