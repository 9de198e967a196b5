"""Django REST framework with each of its three styles of page, on the port given."""

import sys
from wsgiref.simple_server import make_server

import django
from django.conf import settings

settings.configure(
    ALLOWED_HOSTS=["*"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "site.db"}},
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth"],
    REST_FRAMEWORK={"PAGE_SIZE": 10},
    ROOT_URLCONF=__name__,
    SECRET_KEY="only for a test",
)
django.setup()


def routes() -> list[object]:
    # These can be imported only once Django is set up.
    from django.contrib.auth.models import Group
    from django.core.management import call_command
    from django.urls import path
    from rest_framework import generics, pagination, serializers

    call_command("migrate", verbosity=0)
    Group.objects.bulk_create(Group(name=f"group {number}") for number in range(1, 26))
    meta = type("Meta", (), {"model": Group, "fields": ["id", "name"]})
    serializer = type("Serializer", (serializers.ModelSerializer,), {"Meta": meta})
    common = {"queryset": Group.objects.order_by("id"), "serializer_class": serializer}
    styles = {
        "numbered": pagination.PageNumberPagination,
        "offset": pagination.LimitOffsetPagination,
        "cursor": type("ById", (pagination.CursorPagination,), {"ordering": "id"}),
    }
    lists = [
        path(name, generics.ListAPIView.as_view(pagination_class=it, **common)) for name, it in styles.items()
    ]
    return [*lists, path("groups/<int:pk>", generics.RetrieveAPIView.as_view(**common))]


urlpatterns = routes()

if __name__ == "__main__":
    from django.core.wsgi import get_wsgi_application

    make_server("127.0.0.1", int(sys.argv[1]), get_wsgi_application()).serve_forever()
