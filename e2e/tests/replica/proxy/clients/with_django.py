"""Runs Django's own migrations, and queries their models."""

import os
import sys

import django
from django.conf import settings
from django.core.management import call_command
from django.db import transaction
from django.db.models import Count

database = {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ["PGDATABASE"]}
apps = ["django.contrib.contenttypes", "django.contrib.auth"]
settings.configure(DATABASES={"default": database}, INSTALLED_APPS=apps, USE_TZ=True, TIME_ZONE="Asia/Tokyo")
django.setup()
if sys.argv[1] == "migrate":
    call_command("migrate", no_color=True)
    sys.exit()

User, Group = (django.apps.apps.get_model("auth", name) for name in ["User", "Group"])
staff = Group.objects.create(name="staff")
for number in range(10):
    User.objects.create(username=f"user{number}").groups.add(staff)
    print(list(Group.objects.annotate(size=Count("user")).values_list("name", "size")))
with transaction.atomic():
    User.objects.select_for_update().get(username="user3").delete()
print([user.username for user in User.objects.filter(groups=staff).order_by("id").iterator(chunk_size=4)])
print(User.objects.get_or_create(username="user3")[1], User.objects.count())
