//! One query and its reply, by UDP and then by TCP. Hickory's own clients cannot read an RLOCK.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use hickory_net::proto::op::{DnsResponse, Message, OpCode};
use routewarden_core::Family;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
};

/// In the third byte of a message.
const OPCODE: u8 = 0b0111_1000;
const UPDATE: u8 = 5 << 3;
const TRUNCATED: u8 = 0b10;

pub(crate) async fn exchange(resolver: SocketAddr, request: &Message) -> Result<DnsResponse> {
    let query = request.to_vec()?;
    let family = if resolver.is_ipv4() { Family::Ipv4 } else { Family::Ipv6 };
    let socket = UdpSocket::bind((family.unspecified(), 0)).await?;
    socket.connect(resolver).await?;
    socket.send(&query).await?;
    let mut bytes = vec![0; 4096];
    loop {
        let length = socket.recv(&mut bytes).await?;
        if length > 2 && bytes[..2] == query[..2] {
            bytes.truncate(length);
            break;
        }
    }
    if bytes[2] & TRUNCATED != 0 {
        let mut stream = TcpStream::connect(resolver).await?;
        stream.write_all(&[&u16::try_from(query.len())?.to_be_bytes(), &query[..]].concat()).await?;
        bytes = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut bytes).await?;
    }
    let reply = decode(bytes)?;
    ensure!((reply.id, &reply.queries) == (request.id, &request.queries), "the reply is to another question");
    Ok(reply)
}

/// Hickory 0.26 refuses a record with no data, unless the message is an UPDATE.
pub(crate) fn decode(mut bytes: Vec<u8>) -> Result<DnsResponse> {
    ensure!(bytes.get(2).is_some_and(|flags| flags & OPCODE == 0), "the reply is not one to a query");
    bytes[2] |= UPDATE;
    let mut reply = DnsResponse::from_buffer(bytes)?;
    reply.metadata.op_code = OpCode::Query;
    Ok(reply)
}
