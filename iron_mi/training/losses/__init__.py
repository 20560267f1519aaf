"""Loss terms and regularisers, unweighted. The stages weight and sum them."""
