//! A relay in front of the database server, which counts round trips and can delay a reply.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use sqlx::ConnectOptions;
use sqlx::pool::PoolOptions;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tower_http_batch_sqlx::Pool;

use crate::cases::app::*;

/// Makes `app` use a pool that connects through a relay. Returns the count of its round trips.
pub(crate) async fn through_relay(app: &mut App, connections: u32) -> Arc<AtomicUsize> {
    let options = app.db.get_ref().connect_options();
    let server = ("127.0.0.1", options.to_url_lossy().port().unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let options = (*options)
        .clone()
        .port(listener.local_addr().unwrap().port());
    let round_trips = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&round_trips);
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let server = TcpStream::connect(server).await.unwrap();
            tokio::spawn(relay(client, server, Arc::clone(&count)));
        }
    });

    let pool = PoolOptions::new().max_connections(connections);
    app.db = Pool::new(pool.connect_with(options).await.unwrap());
    app.set_layer(|layer| layer);
    round_trips
}

async fn relay(
    mut client: TcpStream,
    mut server: TcpStream,
    round_trips: Arc<AtomicUsize>,
) -> std::io::Result<()> {
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut request, mut reply) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    let mut awaits_reply = false;
    loop {
        tokio::select! {
            length = client.read(&mut request) => {
                let request = &request[..length?];
                if request.is_empty() {
                    return Ok(());
                }
                if !std::mem::replace(&mut awaits_reply, true) {
                    round_trips.fetch_add(1, SeqCst);
                }
                server.write_all(request).await?;
                if String::from_utf8_lossy(request).contains(SLOW_TO_PREPARE) {
                    tokio::time::sleep(millis(400)).await;
                }
            }
            length = server.read(&mut reply) => {
                let reply = &reply[..length?];
                if reply.is_empty() {
                    return Ok(());
                }
                awaits_reply = false;
                client.write_all(reply).await?;
            }
        }
    }
}
