from django.apps import AppConfig


class LeaseholdConfig(AppConfig):  # type: ignore[misc]
    name = "leasehold.django"
    label = "leasehold"
