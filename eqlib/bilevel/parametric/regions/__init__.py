"""Leaders who only set prices for linear followers: the answer on each region of their offers."""
