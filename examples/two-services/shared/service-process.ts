import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { connect, type Connection } from './model.ts';

/** Runs a service as a child of main.ts: it reports its address, and stops when its parent lets go of it. */
export async function runService(listen: (connection: Connection) => Promise<Server>): Promise<void> {
  // Ctrl-C reaches this process too, but the parent decides the order in which things stop.
  process.on('SIGINT', () => {});
  const dismissed = new Promise((resolve) =>
    process.connected ? process.once('disconnect', resolve) : resolve(0),
  );

  const connection = await connect(process.env.DATABASE_URL!);
  const server = await listen(connection);
  if (process.connected) process.send!(`http://127.0.0.1:${(server.address() as AddressInfo).port}`);

  await dismissed;
  server.close().closeAllConnections();
  await connection.close();
}
