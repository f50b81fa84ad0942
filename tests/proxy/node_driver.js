// Usage: node node_driver.js URI COLLECTION. Prints what the test checks, as JSON.
const { MongoClient } = require("mongodb");

(async () => {
  const client = new MongoClient(process.argv[2]);
  const servers = new Set();
  client.on("serverOpening", (event) => servers.add(event.address));
  const db = client.db("test");
  const lines = db.collection(process.argv[3]);
  await db.command({ cacheCreate: lines.collectionName, fields: ["s"] });
  await lines.insertOne({ _id: -1, s: "LINE 4!" });
  await lines.insertOne({ _id: -2, s: "line 4?" }, { writeConcern: { w: 0 } });
  while (!(await lines.findOne({ _id: -2 })));
  const found = await lines.find({ s: /line 4.$/i }).sort({ _id: 1 }).batchSize(3).toArray();
  console.log(JSON.stringify({ ids: found.map((line) => line._id), servers: [...servers] }));
  await client.close();
})();
