//! The stored output of runs. These calls go straight to the store, and not through a lane.

use super::{Engine, Error};
use crate::{
    rules::{Key, Namespace, Token},
    store::Piece,
};

impl Engine {
    pub async fn append_output(
        &self,
        namespace: &Namespace,
        key: &Key,
        token: Token,
        piece: &Piece,
    ) -> Result<(), Error> {
        self.outside_lane(namespace, self.0.store.append_output(namespace, key, token, piece)).await
    }

    pub async fn output(
        &self,
        namespace: &Namespace,
        key: &Key,
        token: Token,
        offset: i64,
    ) -> Result<Piece, Error> {
        self.outside_lane(namespace, self.0.store.output(namespace, key, token, offset)).await
    }

    pub async fn delete_outputs(
        &self,
        namespace: &Namespace,
        key: &Key,
        through: Token,
    ) -> Result<(), Error> {
        self.outside_lane(namespace, self.0.store.delete_outputs(namespace, key, through)).await
    }
}
