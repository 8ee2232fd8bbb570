"""One file for each network task. Each defines `build(data, device, **options) -> Task`."""
