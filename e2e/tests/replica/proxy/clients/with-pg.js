// Prints what node-postgres gets for each way in which it uses the protocol.

const { once } = require("events");
const { Client } = require("pg");

async function main() {
  const db = new Client();
  await db.connect();
  if (process.argv[2] === "migrate") {
    await db.query("CREATE TABLE items (id int PRIMARY KEY, tags jsonb)");
    return db.end();
  }
  for (let id = 0; id < 12; id++) {
    await db.query("INSERT INTO items VALUES ($1, $2)", [id, { id }]);
    const text = "SELECT count(*), (SELECT tags FROM items WHERE id = $1) FROM items";
    console.log((await db.query({ name: "count", text, values: [id] })).rows);
  }
  await db.query("BEGIN");
  await db.query("INSERT INTO items VALUES ($1)", [1]).catch((error) => console.log(error.code));
  await db.query("ROLLBACK");
  console.log((await db.query("SELECT 1 AS a; SELECT max(id) FROM items")).map((result) => result.rows));

  const other = new Client();
  await other.connect();
  await other.query("LISTEN news");
  const notified = once(other, "notification");
  await db.query("SELECT pg_notify($1, $2)", ["news", "extra"]);
  console.log((await notified)[0].payload);
  await Promise.all([db.end(), other.end()]);
}

main();
