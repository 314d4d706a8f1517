"""What the methods share: their contract with Spark, scaling, resampling, splits and rules of fusion."""
