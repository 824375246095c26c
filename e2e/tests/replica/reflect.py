"""Prints what SQLAlchemy finds in the schema `shop` of the database at $URI."""

import os

from sqlalchemy import MetaData, create_engine, inspect
from sqlalchemy.ext.automap import automap_base
from sqlalchemy.orm import Session
from sqlalchemy.schema import CreateTable

engine = create_engine(os.environ["URI"])
metadata = MetaData(schema="shop")
metadata.reflect(engine, views=True)
inspector = inspect(engine)

print(inspector.get_enums("shop"), inspector.get_sequence_names("shop"))
for table in metadata.sorted_tables:
    print(CreateTable(table).compile(engine))
    print(table.comment, [column.comment for column in table.columns])
    print(inspector.get_indexes(table.name, "shop"))
for view in sorted(inspector.get_view_names("shop")):
    print(inspector.get_view_definition(view, "shop"))

base = automap_base(metadata=metadata)
base.prepare()
orders = base.classes.orders
with Session(engine) as session:
    for order in session.query(orders).filter(orders.state == "sent").order_by(orders.id).limit(5):
        print(order.id, order.doubled, order.customers.email, order.customers.tags)
