"""What every floor shares: input checks, statuses, block sizes, devices and disks."""
