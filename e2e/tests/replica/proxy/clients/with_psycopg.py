"""Prints what psycopg 3 gets for each way in which it uses the protocol."""

import sys
import threading

import psycopg

with psycopg.connect(autocommit=True) as db:
    db.add_notice_handler(lambda notice: print("notice", notice.message_primary))
    if sys.argv[1] == "migrate":
        db.execute("CREATE TABLE items (id int PRIMARY KEY, name text)")
        sys.exit()
    # It prepares a statement once it has run five times.
    for number in range(12):
        db.execute("INSERT INTO items VALUES (%s, %s)", [number, f"naïve {number}"])
        found = db.execute("SELECT count(*), max(name) FROM items WHERE id <= %s", [number], binary=True)
        print(found.fetchone())

    with db.transaction(force_rollback=True):
        db.execute("DELETE FROM items")
    with db.pipeline():
        db.cursor().executemany("UPDATE items SET name = %s WHERE id = %s", [("a", 1), ("b", 2)])
        pending = db.execute("SELECT name FROM items WHERE id < 3 ORDER BY id")
    print(pending.fetchall())

    with db.cursor().copy("COPY items FROM STDIN") as copy:
        copy.write_row((100, "copied"))
    with db.cursor().copy("COPY (SELECT * FROM items WHERE id > 10 ORDER BY id) TO STDOUT") as copy:
        print(list(copy.rows()))

    db.read_only = True
    with db.transaction(), db.cursor("walk") as cursor:
        cursor.execute("SELECT id FROM items ORDER BY id")
        print(cursor.fetchmany(2), cursor.fetchmany(2))
    db.execute("DO $$ BEGIN RAISE NOTICE 'hello'; END $$")

    with psycopg.connect(autocommit=True) as other:
        other.execute("LISTEN news")
        db.execute("NOTIFY news, 'extra'")
        print(next(other.notifies()).payload)

    done = threading.Event()

    def keep_cancelling():
        while not done.wait(0.5):
            db.cancel()

    threading.Thread(target=keep_cancelling).start()
    try:
        db.execute("SELECT pg_sleep(100)")
    except psycopg.Error as error:
        print(error.sqlstate)
    finally:
        done.set()
