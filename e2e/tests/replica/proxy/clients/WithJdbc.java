import java.sql.*;
import java.util.concurrent.FutureTask;
import java.util.concurrent.TimeUnit;
import org.postgresql.PGConnection;

/** Prints what the JDBC driver gets for each way in which it uses the protocol. */
public class WithJdbc {
    public static void main(String[] arguments) throws Exception {
        var env = System.getenv();
        var url = "jdbc:postgresql://%s:%s/%s".formatted(env.get("PGHOST"), env.get("PGPORT"), env.get("PGDATABASE"));
        try (var db = DriverManager.getConnection(url, env.get("PGUSER"), env.get("PGPASSWORD"))) {
            var plain = db.createStatement();
            if (arguments[0].equals("migrate")) {
                plain.execute("CREATE TABLE items (id serial PRIMARY KEY, name text)");
                return;
            }
            var add = db.prepareStatement("INSERT INTO items (name) VALUES (?)", Statement.RETURN_GENERATED_KEYS);
            var last = db.prepareStatement("SELECT * FROM items WHERE id > ? ORDER BY id DESC LIMIT 1");
            // It names a statement once that has run five times, and prepares it again when its columns change.
            for (int number = 0; number < 14; number++) {
                add.setString(1, "item " + number);
                add.executeUpdate();
                print(add.getGeneratedKeys());
                if (number == 10) {
                    plain.execute("ALTER TABLE items ADD price int DEFAULT 5");
                    add = db.prepareStatement("INSERT INTO items (name) VALUES (?)", new String[] {"id"});
                }
                last.setInt(1, 0);
                print(last.executeQuery());
            }

            db.setAutoCommit(false);
            for (int number = 0; number < 500; number++) {
                add.addBatch();
            }
            add.executeBatch();
            var objects = db.unwrap(PGConnection.class).getLargeObjectAPI();
            var object = objects.open(objects.createLO());
            object.write("large object".getBytes());
            object.seek(0);
            System.out.println(new String(object.read(100)));
            db.commit();

            db.setReadOnly(true);
            plain.setFetchSize(2);
            print(plain.executeQuery("SELECT id FROM items WHERE id % 100 = 0 ORDER BY id"));
            db.commit();
            db.setAutoCommit(true);
            print(db.getMetaData().getPrimaryKeys(null, "public", "items"));

            // A server ignores a cancel request that comes before the statement has begun.
            var canceller = new FutureTask<Void>(() -> {
                try (var other = DriverManager.getConnection(url, env.get("PGUSER"), env.get("PGPASSWORD"))) {
                    var sleeping = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
                    while (!other.createStatement().executeQuery(sleeping).next()) {
                        Thread.sleep(25);
                    }
                }
                plain.cancel();
                return null;
            });
            var thread = new Thread(canceller);
            thread.setDaemon(true);
            thread.start();
            try {
                plain.execute("SELECT pg_sleep(100)");
            } catch (SQLException error) {
                System.out.println(error.getSQLState());
            }
            canceller.get(100, TimeUnit.SECONDS);
            System.out.println(db.isValid(100));
        }
    }

    static void print(ResultSet rows) throws SQLException {
        while (rows.next()) {
            for (int column = 1; column <= rows.getMetaData().getColumnCount(); column++) {
                System.out.print(rows.getString(column) + "|");
            }
            System.out.println();
        }
    }
}
