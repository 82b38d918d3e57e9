"""Any other simulator behind the bench's emulated devices."""
